"""Whether rows come at their usual rate."""
