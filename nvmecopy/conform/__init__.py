"""Testing a controller's Copy against the proposals.

Nothing here asks protocol/copy_rules.py or the planner what is right. The simulator is built on
those rules, so a mistake in them would otherwise pass its own test.
"""
