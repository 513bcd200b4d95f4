"""Keep the directories you care about cached."""

__version__ = "0.1.0"
