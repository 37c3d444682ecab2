"""Sources, sinks and engine adapters. Installed as `streamot.connectors`."""
