"""Certified optimal power flow for unbalanced three-phase feeders."""
