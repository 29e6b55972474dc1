"""The optimisation models. Each is a short list of shared parts, written in Pyomo and solved by HiGHS."""
