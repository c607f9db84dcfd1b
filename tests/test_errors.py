"""Python is told of keywords, and the commands of options."""

import pickle
import re

import h5py
import pytest

import calibrator
from calibrator import notices
from calibrator.cli.main import main
from calibrator.errors import InputError, for_commands, with_keywords


@pytest.mark.parametrize(
    ("written", "in_python"),
    [
        ("the header's (--flow-order sets it)", "the header's (flow_order=... sets it)"),
        ("give it with --reference FASTA", "give it with reference=..."),
        ("use --method auto, or give --force", "use method='auto', or give force=True"),
        ("sample 'a --pool b' of run--key; see --group", "sample 'a --pool b' of run--key; see group=..."),
    ],
)
def test_options_become_keywords(written, in_python):
    assert with_keywords(written) == in_python


def test_a_files_name_stays_as_it_is():
    error = pickle.loads(pickle.dumps(InputError("my --key run", "give --key", read=2)))
    assert str(error) == "my --key run: give key=... (read 2)"
    assert for_commands(error) == "my --key run: give --key (read 2)"


def test_no_warning_names_an_option_in_python():
    kinds = [kind for kind in vars(notices).values() if isinstance(kind, notices.NoticeKind)]
    assert any("--" in kind.template for kind in kinds)
    assert [kind.code for kind in kinds if re.search("--[a-z]", with_keywords(kind.template))] == []


def test_one_warning_in_both_wordings(tmp_path, capsys):
    path = tmp_path / "mine.h5"
    with h5py.File(path, "w") as file:
        file["signals"] = calibrator.simulate(20, flows=100, key="ATCG").reads.signals
    with pytest.warns(calibrator.CalibratorWarning, match=r"\(key=\.\.\. sets it\)") as caught:
        calibrator.read(path, flow_order="TACG")
    given = []
    calibrator.read(path, flow_order="TACG", on_warning=given.append)
    returned = calibrator.convert(path, tmp_path / "a.fasta", flow_order="TACG").warnings
    assert given == returned == [caught[0].message.args[0]] and given[0].code == "no-known-key"
    main(["convert", str(path), "--flow-order", "TACG", "-o", str(tmp_path / "b.fasta")])
    assert "(--key sets it)" in capsys.readouterr().err
