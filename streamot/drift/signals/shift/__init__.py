"""Whether the stream is unlike its reference: drift, however slight."""
