. out/lib.sh
