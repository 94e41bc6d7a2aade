"""Moves on simulated devices."""

from nvmecopy.host.copy.options import CopyOptions
from nvmecopy.host.copy.run import Listener
from nvmecopy.host.move.run import MoveRun
from nvmecopy.plan.job import Destination, Job, Range


def shift(slba, count, sdlba, nsid=1):
    return Job(Destination(sdlba, nsid=nsid), [Range(slba, count)])


def prepare(device, job, journal=None, listener=None, **options):
    return MoveRun(device, [job], CopyOptions(journal=journal, **options), listener or Listener())
