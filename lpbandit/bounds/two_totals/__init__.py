"""The bound that follows two totals together: the idle servers and the waiting customers.

`grid` says what is listed and proves a bound from any values, `program` finds good values, and
`fitting` chooses a grid that an allowance can pay for. docs/pooling.md has the proof.
"""
