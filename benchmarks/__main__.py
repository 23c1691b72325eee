"""Run every benchmark but the paper's experiments: python -m benchmarks"""

from . import accuracy, design, intervals, links, speed

if __name__ == "__main__":
    speed.main([])
    accuracy.main([])
    intervals.main()
    links.main()
    design.main([])
