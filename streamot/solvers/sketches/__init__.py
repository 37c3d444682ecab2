"""Transport between bounded summaries of two streams."""
