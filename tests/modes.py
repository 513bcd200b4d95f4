"""The ways of mounting that the filesystem suite runs under.

DIRPRIO_TEST_MODES chooses them: `all`, or names from MODES joined by commas.
"""

import os
from dataclasses import dataclass


@dataclass(frozen=True)
class Mode:
    """`protected` puts the whole tree under a rule, where listings and absent names are kept too."""

    driver: str | None  # None: a plain directory, which proves the tests
    kernel_cache: bool = True
    tier: bool = False
    write_back: bool = False
    protected: bool = False
    by_default: bool = True

    def options(self, scratch):
        """Arguments for `dirprio mount`. A disk tier goes in the folder `scratch`."""
        options = ["--driver", self.driver, "--kernel-cache", "on" if self.kernel_cache else "off"]
        if self.tier:
            options += ["--disk-cache", scratch / "tier", "--disk-size", "32M"]
        if self.write_back:
            options.append("--write-back")
        return options


MODES = {
    "plain": Mode(None),
    "kernel": Mode("kernel"),
    "kernel-direct": Mode("kernel", kernel_cache=False, protected=True),
    "kernel-journal": Mode("kernel", tier=True, write_back=True, protected=True),
    "kernel-tier": Mode("kernel", kernel_cache=False, tier=True, by_default=False),
    "kernel-writeback": Mode("kernel", kernel_cache=False, write_back=True, by_default=False),
    "fusepy": Mode("fusepy", protected=True),
    "fusepy-direct": Mode("fusepy", kernel_cache=False, by_default=False),
    "fusepy-journal": Mode("fusepy", tier=True, write_back=True),
    "fusepy-tier": Mode("fusepy", tier=True, by_default=False),
    "fusepy-writeback": Mode("fusepy", write_back=True, protected=True, by_default=False),
}


def _chosen(wanted):
    if not wanted:
        return [name for name, mode in MODES.items() if mode.by_default]
    names = list(MODES) if wanted == "all" else wanted.split(",")
    if unknown := set(names) - set(MODES):
        raise ValueError(f"DIRPRIO_TEST_MODES names {sorted(unknown)}; choose from {list(MODES)}")
    return names


WANTED = os.environ.get("DIRPRIO_TEST_MODES")
CHOSEN = _chosen(WANTED)
MOUNTED = [name for name in CHOSEN if MODES[name].driver]


def narrowed(*names):
    """The modes of a costly test: these few, unless DIRPRIO_TEST_MODES chooses."""
    return CHOSEN if WANTED else list(names)
