"""Choosing which of many A/B tests to ship, and correcting their total for the winner's curse.

The ranking comes from Basu and Berman, "Ranking by Lifts: A Cost-Benefit Approach to Large-Scale A/B Tests".
"""
