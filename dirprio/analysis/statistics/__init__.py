"""What `analyze` reports: request mix, sequentiality, locality and the miss-ratio curve."""
