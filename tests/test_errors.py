"""An error names keywords in Python, and flags on the command line."""

import pickle

import pytest

import streamclust as sc
from streamclust.cli import build_parser

#: These belong to the command line alone.
NO_KEYWORD = {"--help", "--debug", "--json", "--all", "--cluster", "--no-stability"}


@pytest.mark.parametrize(
    ("written", "shown"),
    [
        ("Raise --max-scans or --tolerance.", "Raise `max_scans` or `tolerance`."),
        ("start over with --restart.", "start over with `restart=True`."),
        ("--kernel gaussian works; -k 5 too", '`kernel="gaussian"` works; `clusters=5` too'),
        ("use --max-size 3 (10 sets)", "use `max_size=3` (10 sets)"),
        ("The job's --output-table isn't --output", "The job's `output_table` isn't `output`"),
        ("--with takes", "`with_` takes"),
        ("No column 'a --key' in /x/--key", "No column 'a --key' in /x/--key"),
        ("near -- a comment, or --keys", "near -- a comment, or --keys"),
    ],
)
def test_flags_become_keywords_but_users_text_stays(written, shown):
    error = pickle.loads(pickle.dumps(sc.InputError(written)))
    assert (str(error), error._with_flags) == (shown, written)


def test_every_flag_has_its_keyword():
    [commands] = build_parser()._subparsers._group_actions
    actions = [action for parser in commands.choices.values() for action in parser._actions]
    flags = {flag for action in actions for flag in action.option_strings if flag[1] == "-"}
    assert {flag for flag in flags if str(sc.InputError(flag)) == flag} == NO_KEYWORD


def test_one_fault_in_both_wordings(tmp_path, cli):
    with pytest.raises(sc.InputError, match=r"^`max_scans` must be a whole number"):
        sc.Job(tmp_path, [["a"]], max_scans=0)
    assert "error: --max-scans must be" in cli("fit", "x", "--job", tmp_path, "--max-scans", 0).err
