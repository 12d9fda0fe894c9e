"""Reading: studies, tables, OpenDSS scripts and MATPOWER cases."""
