"""Results that can be handed over: `--report FILE` as JSON, as JUnit XML and as a web page.

A command describes its run once, as a `Report` (content.py), and files.py saves that in each format
that the user named. A report holds only text and numbers. The writers turn them into elements of a
tree, so nothing that a drive or a user wrote can become markup.
"""
