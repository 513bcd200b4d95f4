"""Asking a distant source before the program does, and many things at once.

- `ahead` is what the rest of the filesystem calls.
- Names and attributes: `revalidator` decides from `history` what to check, and `bulk` checks it.
- Walks through a tree: `prefetcher` has `walks` foresee them, from the `orders` in which programs go, and
  `fetching` read the files into `staging`.
- `workers` runs all of it, and `warm` too, as many jobs at once as `latency` calls for.

All of this only guesses what will be asked. The answers come from the ordinary look-ups, listings and checked
reads, so a wrong guess costs traffic and never a wrong answer.
"""
