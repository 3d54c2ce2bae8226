"""The bodies of the commands. `liftsift.cli` declares their options and imports each one only when it runs."""
