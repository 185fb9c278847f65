"""`apnactl demo`, which shows in a lab what APNA does.

`story` runs seven steps with the real daemons and checks the outcome of each. `narrator` prints
what happens, and fails the demo if a check does not hold.
"""
