"""Commands that steer and show a running cache."""
