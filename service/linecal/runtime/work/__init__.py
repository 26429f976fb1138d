"""The stages with what the embedded and Kafka drivers both need around them. Nothing here does I/O."""
