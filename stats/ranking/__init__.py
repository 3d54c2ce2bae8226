"""Which of many tests should ship? Ranking by Lifts, after Basu and Berman."""
