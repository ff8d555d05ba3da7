"""From a question to a plan, with no key and no server. Start at `plan.make_plan`.

A `formula` says what is asked. `bind` resolves it against a snapshot into `values`, which are trees of `nodes`.
`limits` (range, depth and noise), `polynomials` and `circuit` are passes over those trees.
"""
