"""False discovery rate (FDR) control and other multiple-testing corrections."""
