"""From files to checked records to regression rows."""
