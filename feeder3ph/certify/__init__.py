"""From a guess and a first bound to a verdict: the polish, verification, tightening and branching."""
