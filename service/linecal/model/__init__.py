"""The network, the service's settings, measurements and results."""
