from jaxgam.cli import main

raise SystemExit(main())
