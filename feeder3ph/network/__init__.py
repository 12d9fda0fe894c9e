"""The electrical model: nodes, branches, terminals and their power flow."""
