# A drive that leaves out the last of several ranges, and reports success.
model: Lying drive
lies: [drops-last-range]
