"""A partition's move keeps its number, without which a resume would not change the table."""

from nvmecopy.host.copy.lifecycle import Listener
from nvmecopy.host.copy.options import CopyOptions
from nvmecopy.host.move.partition import recorded_move
from nvmecopy.host.move.run import prepare_move
from nvmecopy.host.move.steps import Move
from tests.host.move.helpers import shift


def test_the_plan_and_the_journal_name_the_partition(device, tmp_path):
    journal = tmp_path / "journal"
    move = Move(device, shift(100, 200, 120), partition=2)
    run = prepare_move(move, CopyOptions(journal=journal), Listener())
    assert any("sets the start of partition 2" in note.text for note in run.plans[0].notes)
    assert run.execute().ok
    assert recorded_move(CopyOptions(journal=journal, resume=True)).partition == 2
