"""From files to signals in one space: motion, the brain mask and BOLD correction."""
