"""Where the rules of a mount with `--saved-rules off` are kept: in the handover."""

from collections.abc import Iterable

from dirprio.cache.rules import Rule
from dirprio.daemon.keeper.handover import Handover
from dirprio.daemon.keeper.link import KeeperLink
from dirprio.priority.saved_rules import rule_from_json, rule_to_json


class HandedOverRules:
    def __init__(self, handover: Handover, keeper: KeeperLink) -> None:
        self._handover = handover
        self._keeper = keeper

    def load(self) -> list[Rule]:
        return [rule_from_json(fields) for fields in self._handover.rules]

    def save(self, rules: Iterable[Rule]) -> None:
        self._handover.rules = [rule_to_json(rule) for rule in rules]
        self._keeper.update()
