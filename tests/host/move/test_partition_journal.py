from nvmecopy.host.copy.lifecycle import Listener
from nvmecopy.host.copy.options import CopyOptions
from nvmecopy.host.move.partition import recorded_move
from nvmecopy.host.move.run import prepare_move
from nvmecopy.host.move.steps import Move
from nvmecopy.plan.job import Destination, Job, Range
from nvmecopy.protocol.extent import Extent


def test_the_plan_and_the_journal_name_the_partition(device, tmp_path):
    journal = tmp_path / "journal"
    move = Move(device, Job(Destination(200), [Range(100, 50)]), partition=3)
    run = prepare_move(move, CopyOptions(journal=journal), Listener())
    assert any("start of partition 3" in note.text for note in run.plans[0].notes)
    assert run.execute().ok
    assert recorded_move(CopyOptions(journal=journal, resume=True)) == (Extent(100, 50), 3)
