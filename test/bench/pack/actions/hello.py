import json
import sys


def main():
    print("Hello, " + json.load(sys.stdin)["name"])
    return 0


if __name__ == "__main__":
    sys.exit(main())
