"""`dirprio pin`: keeping trees in the kernel's own cache, with no mount.

`pinner` runs everything on one thread. Each `pin` has a `tree`, which follows its directories through
`watches` and hands what it finds to `files`. Those are locked as far as the `budget` of all pins allows.
"""
