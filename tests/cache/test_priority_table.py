import pytest

from dirprio.cache.rules import PriorityTable, Rule


def governing(rules, path, is_directory=False):
    table = PriorityTable()
    for rule in rules:
        table.add(rule)
    found = table.rule_for(path, is_directory)
    return found and found.path


def test_the_nearest_rule_wins():
    rules = [Rule(b""), Rule(b"a"), Rule(b"a/b", bypass=True)]
    assert [governing(rules, path) for path in (b"x", b"a/x", b"a/b/c/x", b"ab/x")] == [
        b"",
        b"a",
        b"a/b",
        b"",
    ]
    assert governing(rules, b"a/b", is_directory=True) == b"a/b"


def test_a_rule_that_is_not_recursive_leaves_deeper_files_to_the_one_above():
    assert governing([Rule(b"a/b", recursive=False)], b"a/b/x") == b"a/b"
    assert governing([Rule(b"a/b", recursive=False)], b"a/b/c/x") is None
    assert governing([Rule(b"a"), Rule(b"a/b", recursive=False)], b"a/b/c/x") == b"a"


@pytest.mark.parametrize(
    ("path", "excluded"),
    [(b"a/x.o", True), (b"a/keep.o", False), (b"a/d/build/x", True), (b"a/top", True), (b"a/d/top", False),
     (b"a/\xff.o", True), (b"a/x.c", False)],
)  # fmt: skip
def test_excludes_are_gitignore_patterns_relative_to_the_rule(path, excluded):
    rule = Rule(b"a", exclude=("*.o", "!keep.o", "build/", "/top"))
    assert governing([Rule(b""), rule], path) == (None if excluded else b"a")


def test_an_automatic_rule_holds_only_where_no_rule_of_the_users_reaches():
    automatic = [Rule(b"a/b", reason="test"), Rule(b"c", reason="test")]
    rules = [Rule(b"a", exclude=("*.o",)), Rule(b"c/d", bypass=True), *automatic]
    found = [governing(rules, path) for path in (b"a/b/x", b"a/b/x.o", b"c/x", b"c/d/x")]
    assert found == [b"a", None, b"c", b"c/d"]


def test_a_rule_that_names_processes_decides_no_pool_and_is_hidden_by_no_other():
    table = PriorityTable()
    outer, inner = (Rule(path, bypass=True, processes=("tar",), exclude=("*.h",)) for path in (b"", b"a"))
    for rule in (outer, inner, protecting := Rule(b"a")):
        assert table.add(rule) is None
    assert (table.rule_for(b"a/x"), table.rule_for(b"x")) == (protecting, None)
    assert (table.process_rules_for(b"a/b/x"), table.process_rules_for(b"a/x.h")) == ([inner, outer], [])
