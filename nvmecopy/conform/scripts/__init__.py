"""Bash scripts that show one failure with nvme-cli alone, on a drive that has never been tested.

A script is a short function of its own, followed by the functions of helpers.sh. `ScriptBuilder`
writes the lines of that function. probe_script.py has those that send a probe, and checks.py those
that judge it.

Every command goes through `nvme io-passthru` or `nvme admin-passthru`, as the bytes that the run
sent. `nvme copy` cannot say every field, and its versions encode the tags differently.
"""
