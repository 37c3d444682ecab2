"""Values that a column has hardly ever held, in a few of its rows."""
