"""A monitor's report as one HTML page."""
