"""The filesystem's side of --write-back."""
