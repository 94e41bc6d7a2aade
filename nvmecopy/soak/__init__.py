"""Keeping a controller busy with Copy and other commands, and checking every block that changes.

The `Workload` makes commands from a seed, in chains. The commands of a chain go one after the
other, each aimed at the blocks of the one before, and the chain ends with Reads of all that it
changed. The `Load` runs each chain as a task on the engine, so as many chains as the queue is deep
are in flight together. The `Schedule` holds back one that conflicts with an earlier one. So
whatever order the controller chooses, the result is as if the commands had gone one by one, and the
workload never has to ask how they ended.

The `Model` holds two numbers for each block, from which its `Content` can be made again: which
Write the data came from, and which command made the PI. Every Read is compared with it.

Chains come in rounds, with nothing in flight between two rounds. That is when the next is planned
and, if there is a journal, recorded. Now and then a checkpoint flushes the drive and starts the
journal afresh from the model. After a power cut, `check` works out from the journal which values
each block may have, and never has to run the workload again.
"""
