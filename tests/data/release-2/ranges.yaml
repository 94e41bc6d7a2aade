destination: {slba: 32KiB}
ranges:
  - {slba: 1KiB, count: 4KiB}
  - {slba: 12.0, count: 4}
---
destination: {slba: 100}
ranges:
  - {slba: 250, count: all}
