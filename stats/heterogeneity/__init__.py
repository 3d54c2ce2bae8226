"""Heterogeneous treatment effects (HTE): which subgroups and factors differ in effect, with FDR control.

HTE-BH and HTE-Knockoff come from "Controlling False Discovery Rates in Detecting Heterogeneous Treatment Effects for
Online Experiments".
"""
