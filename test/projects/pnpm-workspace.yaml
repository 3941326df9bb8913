packages:
  - logs
  - money
  - orders
  - pages
  - thumbnails
linkWorkspacePackages: true
