"""From the exact problem to semidefinite blocks: ranges, discs, cuts and lifting."""
