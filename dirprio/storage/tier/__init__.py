"""The disk tier: a persistent block cache beneath the memory pools."""
