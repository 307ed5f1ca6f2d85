# A triangle that routes by delay, with a program of its own. See docs/programs.md.
name: quick
topology: ring
routers: 3
bandwidth: 2mbit
program: by_delay.py
nodes: {r1: {at: m1}, r2: {at: m2}, r3: {at: m3}}
