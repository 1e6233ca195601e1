"""The balance bound, which follows each station's head count jointly with the total.

`layout` says what is listed, `program` and `interior` find good relative values, `values` proves a
bound from them, and `rounds` fits all that into an allowance. docs/pooling.md has the proof.
"""
