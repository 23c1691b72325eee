"""Run the speed and accuracy benchmarks, peers included: python -m benchmarks"""

from . import accuracy, speed

if __name__ == "__main__":
    speed.main([])
    accuracy.main([])
