"""Moves on simulated devices."""

from nvmecopy.host.copy.lifecycle import Listener
from nvmecopy.host.copy.options import CopyOptions
from nvmecopy.host.move.run import prepare_move
from nvmecopy.host.move.steps import Move
from nvmecopy.plan.job import Destination, Job, Range


def shift(slba, count, sdlba, nsid=1):
    return Job(Destination(sdlba, nsid=nsid), [Range(slba, count)])


def prepare(device, job, journal=None, listener=None, **options):
    options = CopyOptions(journal=journal, **options)
    return prepare_move(Move(device, job), options, listener or Listener())


def parts(run):
    """Where the run's report says that the data lies."""
    return run.loop.parts
