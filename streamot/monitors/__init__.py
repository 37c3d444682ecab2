"""The public monitors. They stand above the report, which they show in a notebook."""
