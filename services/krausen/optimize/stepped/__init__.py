"""The solve of a problem whose controls have `values`: solve relaxed, round, polish (Sager 2005).

search          The course of it
rounding        Stepped values that follow relaxed ones
polishing       Moves of their switches, judged by rollouts
"""
