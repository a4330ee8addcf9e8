from mgd_spark.cli.main import main

main()
