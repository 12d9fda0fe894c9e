"""From a case to its quadratic program, and from that to a tree of semidefinite blocks."""
