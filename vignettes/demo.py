"""Fit the motorcycle crash data, print the summary, and save a plot."""

import localbayes as lbr

res = lbr.fit("accel ~ local(times)", data=lbr.datasets.load("mcycle"))
print(res.summary())
res.plot().figure.savefig("demo.png", dpi=120)
print("Saved demo.png")
