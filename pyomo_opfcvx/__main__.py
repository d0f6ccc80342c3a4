from pyomo_opfcvx.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
