# Made by 'python -m nvmecopy.cli.manual'. Change the commands, not this file.

# Sets flags, commands and arguments. A value is a kind, then any words to offer.
_nvmecopy_command() {
    flags= commands= arguments=()
    case $1 in
        '')
            flags='--version --help'
            commands='copy move caps conform bench soak pci list discover id-ctrl id-ns nvm-id-ns host-behavior get-feature set-feature smart-log error-log read write compare verify write-zeroes deallocate flush format zns passthru decode pi sim shell completion'
            ;;
        copy)
            flags='--namespace-id --from --to --ranges --range --sdlba --slbs --blocks --snsids --sopts --format --dry-run --no-split --raw --keep-going --via --emit --verify --spot-check --no-spot-check --journal --resume --start-or-resume --quiet --ignore-changes --queue-depth --force --yes --pi --prinfor --prinfow --storage-tag-check --stcr --stcw --tag-order --ref-tag --app-tag --storage-tag --app-tag-mask --expected-ref-tags --expected-app-tags --expected-app-tag-masks --expected-storage-tags --force-unit-access --limited-retry --dir-type --dir-spec --verbose --trace --output-format --help --timeout --hostnqn --hostid --hdr-digest --data-digest --dhchap-secret --kxchap-secret --dhchap-ctrl-secret --kxchap-ctrl-secret --tls-key'
            arguments=(device)
            ;;
        move)
            flags='--namespace-id --range --by --sdlba --format --dry-run --via --journal --verify --spot-check --no-spot-check --resume --quiet --ignore-changes --queue-depth --force --yes --pi --prinfor --prinfow --storage-tag-check --stcr --stcw --tag-order --ref-tag --app-tag --storage-tag --app-tag-mask --expected-ref-tags --expected-app-tags --expected-app-tag-masks --expected-storage-tags --output-format --verbose --trace --help --timeout --hostnqn --hostid --hdr-digest --data-digest --dhchap-secret --kxchap-secret --dhchap-ctrl-secret --kxchap-ctrl-secret --tls-key'
            arguments=(device)
            ;;
        caps)
            flags='--namespace-id --identify --output-format --help --timeout --hostnqn --hostid --hdr-digest --data-digest --dhchap-secret --kxchap-secret --dhchap-ctrl-secret --kxchap-ctrl-secret --tls-key'
            arguments=(device)
            ;;
        conform)
            flags='--namespace-id --scratch --select --case --list --random --seed --disruptive --allow-qemu-crash --force --yes --strict --ocp --baseline --report --scripts --verbose --output-format --help --timeout --hostnqn --hostid --hdr-digest --data-digest --dhchap-secret --kxchap-secret --dhchap-ctrl-secret --kxchap-ctrl-secret --tls-key'
            arguments=(device)
            ;;
        bench)
            flags='--namespace-id --scratch --blocks --ranges --queue-depth --via --seconds --plot --report --force --yes --output-format --help --timeout --hostnqn --hostid --hdr-digest --data-digest --dhchap-secret --kxchap-secret --dhchap-ctrl-secret --kxchap-ctrl-secret --tls-key'
            arguments=(device)
            ;;
        soak)
            flags='--namespace-id --scratch --journal --check --trace --seconds --commands --seed --queue-depth --mix --no-quirks --force --yes --report --output-format --help --timeout --hostnqn --hostid --hdr-digest --data-digest --dhchap-secret --kxchap-secret --dhchap-ctrl-secret --kxchap-ctrl-secret --tls-key'
            arguments=(device)
            ;;
        pci)
            flags=--help
            commands='list bind unbind'
            ;;
        pci-list)
            flags='--output-format --help'
            ;;
        pci-bind)
            flags='--yes --output-format --help'
            arguments=(device)
            ;;
        pci-unbind)
            flags='--output-format --help'
            arguments=(device)
            ;;
        list)
            flags='--namespace-id --verbose --output-format --help --timeout --hostnqn --hostid --hdr-digest --data-digest --dhchap-secret --kxchap-secret --dhchap-ctrl-secret --kxchap-ctrl-secret --tls-key'
            arguments=(device)
            ;;
        discover)
            flags='--output-format --help --timeout --hostnqn --hostid --hdr-digest --data-digest --dhchap-secret --kxchap-secret --dhchap-ctrl-secret --kxchap-ctrl-secret --tls-key'
            arguments=(device)
            ;;
        id-ctrl)
            flags='--namespace-id --raw-binary --human-readable --verbose --vendor-specific --output-format --help --timeout --hostnqn --hostid --hdr-digest --data-digest --dhchap-secret --kxchap-secret --dhchap-ctrl-secret --kxchap-ctrl-secret --tls-key'
            arguments=(device)
            ;;
        id-ns)
            flags='--namespace-id --raw-binary --human-readable --verbose --vendor-specific --force --output-format --help --timeout --hostnqn --hostid --hdr-digest --data-digest --dhchap-secret --kxchap-secret --dhchap-ctrl-secret --kxchap-ctrl-secret --tls-key'
            arguments=(device)
            ;;
        nvm-id-ns)
            flags='--namespace-id --raw-binary --human-readable --verbose --uuid-index --output-format --help --timeout --hostnqn --hostid --hdr-digest --data-digest --dhchap-secret --kxchap-secret --dhchap-ctrl-secret --kxchap-ctrl-secret --tls-key'
            arguments=(device)
            ;;
        host-behavior)
            flags='--namespace-id --cdfe --lbafee --force --output-format --help --timeout --hostnqn --hostid --hdr-digest --data-digest --dhchap-secret --kxchap-secret --dhchap-ctrl-secret --kxchap-ctrl-secret --tls-key'
            arguments=(device)
            ;;
        get-feature)
            flags='--namespace-id --feature-id --sel --cdw11 --data-len --uuid-index --raw-binary --human-readable --verbose --output-format --help --timeout --hostnqn --hostid --hdr-digest --data-digest --dhchap-secret --kxchap-secret --dhchap-ctrl-secret --kxchap-ctrl-secret --tls-key'
            arguments=(device)
            ;;
        set-feature)
            flags='--namespace-id --dulbe --write-protect --feature-id --value --cdw12 --data --data-len --uuid-index --save --force --yes --output-format --help --timeout --hostnqn --hostid --hdr-digest --data-digest --dhchap-secret --kxchap-secret --dhchap-ctrl-secret --kxchap-ctrl-secret --tls-key'
            arguments=(device)
            ;;
        smart-log)
            flags='--namespace-id --raw-binary --human-readable --verbose --output-format --help --timeout --hostnqn --hostid --hdr-digest --data-digest --dhchap-secret --kxchap-secret --dhchap-ctrl-secret --kxchap-ctrl-secret --tls-key'
            arguments=(device)
            ;;
        error-log)
            flags='--namespace-id --log-entries --raw-binary --human-readable --verbose --output-format --help --timeout --hostnqn --hostid --hdr-digest --data-digest --dhchap-secret --kxchap-secret --dhchap-ctrl-secret --kxchap-ctrl-secret --tls-key'
            arguments=(device)
            ;;
        read)
            flags='--namespace-id --start-block --block-count --count --data --metadata --data-size --metadata-size --block-size --show-pi --queue-depth --prinfo --ref-tag --app-tag --storage-tag --app-tag-mask --storage-tag-check --force-unit-access --limited-retry --dir-type --dir-spec --dsm --show-command --verbose --dry-run --latency --force --output-format --help --timeout --hostnqn --hostid --hdr-digest --data-digest --dhchap-secret --kxchap-secret --dhchap-ctrl-secret --kxchap-ctrl-secret --tls-key'
            arguments=(device)
            ;;
        write)
            flags='--namespace-id --start-block --block-count --count --data --metadata --data-size --metadata-size --block-size --queue-depth --spot-check --no-spot-check --force --yes --prinfo --ref-tag --app-tag --storage-tag --app-tag-mask --storage-tag-check --force-unit-access --limited-retry --dir-type --dir-spec --dsm --show-command --verbose --dry-run --latency --output-format --help --timeout --hostnqn --hostid --hdr-digest --data-digest --dhchap-secret --kxchap-secret --dhchap-ctrl-secret --kxchap-ctrl-secret --tls-key'
            arguments=(device)
            ;;
        compare)
            flags='--namespace-id --start-block --block-count --count --data --metadata --data-size --metadata-size --block-size --queue-depth --prinfo --ref-tag --app-tag --storage-tag --app-tag-mask --storage-tag-check --force-unit-access --limited-retry --dir-type --dir-spec --dsm --show-command --verbose --dry-run --latency --force --output-format --help --timeout --hostnqn --hostid --hdr-digest --data-digest --dhchap-secret --kxchap-secret --dhchap-ctrl-secret --kxchap-ctrl-secret --tls-key'
            arguments=(device)
            ;;
        verify)
            flags='--namespace-id --start-block --block-count --count --spot-check --no-spot-check --queue-depth --prinfo --ref-tag --app-tag --storage-tag --app-tag-mask --storage-tag-check --force-unit-access --limited-retry --show-command --verbose --dry-run --latency --output-format --help --timeout --hostnqn --hostid --hdr-digest --data-digest --dhchap-secret --kxchap-secret --dhchap-ctrl-secret --kxchap-ctrl-secret --tls-key'
            arguments=(device)
            ;;
        write-zeroes)
            flags='--namespace-id --start-block --block-count --count --namespace-zeroes --deac --spot-check --no-spot-check --queue-depth --force --yes --prinfo --ref-tag --app-tag --storage-tag --app-tag-mask --storage-tag-check --force-unit-access --limited-retry --dir-type --dir-spec --show-command --verbose --dry-run --latency --output-format --help --timeout --hostnqn --hostid --hdr-digest --data-digest --dhchap-secret --kxchap-secret --dhchap-ctrl-secret --kxchap-ctrl-secret --tls-key'
            arguments=(device)
            ;;
        deallocate)
            flags='--namespace-id --start-block --block-count --count --queue-depth --show-command --verbose --dry-run --latency --force --yes --output-format --help --timeout --hostnqn --hostid --hdr-digest --data-digest --dhchap-secret --kxchap-secret --dhchap-ctrl-secret --kxchap-ctrl-secret --tls-key'
            arguments=(device)
            ;;
        flush)
            flags='--namespace-id --verbose --output-format --help --timeout --hostnqn --hostid --hdr-digest --data-digest --dhchap-secret --kxchap-secret --dhchap-ctrl-secret --kxchap-ctrl-secret --tls-key'
            arguments=(device)
            ;;
        format)
            flags='--namespace-id --lbaf --block-size --pi --pil --ms --ses --reset --verbose --dry-run --force --yes --output-format --help --timeout --hostnqn --hostid --hdr-digest --data-digest --dhchap-secret --kxchap-secret --dhchap-ctrl-secret --kxchap-ctrl-secret --tls-key'
            arguments=(device)
            ;;
        zns)
            flags=--help
            commands='report-zones reset-zone'
            ;;
        zns-report-zones)
            flags='--namespace-id --start-lba --descs --state --partial --verbose --output-format --help --timeout --hostnqn --hostid --hdr-digest --data-digest --dhchap-secret --kxchap-secret --dhchap-ctrl-secret --kxchap-ctrl-secret --tls-key'
            arguments=(device)
            ;;
        zns-reset-zone)
            flags='--namespace-id --start-lba --select-all --force --yes --output-format --help --timeout --hostnqn --hostid --hdr-digest --data-digest --dhchap-secret --kxchap-secret --dhchap-ctrl-secret --kxchap-ctrl-secret --tls-key'
            arguments=(device)
            ;;
        passthru)
            flags='--namespace-id --admin --opcode --cdw2 --cdw3 --cdw10 --cdw11 --cdw12 --cdw13 --cdw14 --cdw15 --flags --rsvd --data-len --metadata-len --input-file --metadata --prefill --read --write --raw-binary --force --yes --show-command --verbose --dry-run --latency --output-format --help --timeout --hostnqn --hostid --hdr-digest --data-digest --dhchap-secret --kxchap-secret --dhchap-ctrl-secret --kxchap-ctrl-secret --tls-key'
            arguments=(device)
            ;;
        decode)
            flags='--opcode --errors --only --at --admin --io --format --word-order --tag-order --pif --sts --pi-type --id-ctrl --id-ns --nvm-id-ns --verbose --emit --output-format --help'
            arguments=('file sqe cqe ranges status id-ctrl id-ns nvm-id-ns zns-id-ns host-behavior error-log pi...')
            ;;
        pi)
            flags=--help
            commands='generate check crc'
            ;;
        pi-generate)
            flags='--metadata --out --base-metadata --interleaved --guard --type --sts --block-size --ms --pi-first --start-block --ref-tag --app-tag --storage-tag --force --output-format --help'
            arguments=(file)
            ;;
        pi-check)
            flags='--metadata --interleaved --guard --type --sts --block-size --ms --pi-first --start-block --ref-tag --app-tag --storage-tag --app-tag-mask --storage-tag-mask --output-format --help'
            arguments=(file)
            ;;
        pi-crc)
            flags='--guard --block-size --output-format --help'
            arguments=(file)
            ;;
        sim)
            flags=--help
            commands='create show fault ana reset serve'
            ;;
        sim-create)
            flags='--profile --like --identify --force --output-format --help --timeout --hostnqn --hostid --hdr-digest --data-digest --dhchap-secret --kxchap-secret --dhchap-ctrl-secret --kxchap-ctrl-secret --tls-key'
            arguments=(file)
            ;;
        sim-show)
            flags='--check --output-format --help'
            arguments=(file)
            ;;
        sim-fault)
            flags='--namespace-id --lba --count --bit --command --nth --times --status --dnr --range --out-of-order --ms --block --lose-cache --clear --output-format --help'
            arguments=(file 'text flip-bit bad-guard bad-app-tag bad-ref-tag bad-storage-tag unreadable status delay corrupt power-loss late replace-namespace')
            ;;
        sim-ana)
            flags='--namespace-id --port-id --transition-ms --output-format --help'
            arguments=(file 'text optimized non-optimized inaccessible persistent-loss change')
            ;;
        sim-reset)
            flags='--output-format --help'
            arguments=(file)
            ;;
        sim-serve)
            flags='--port --nqn --listen --allow-host --dhchap-secret --kxchap-secret --dhchap-ctrl-secret --kxchap-ctrl-secret --dhchap-hash --dhchap-dhgroup --tls-key --tls-compat --verbose --output-format --help'
            arguments=(device)
            ;;
        shell)
            flags='--namespace-id --script --output-format --help --timeout --hostnqn --hostid --hdr-digest --data-digest --dhchap-secret --kxchap-secret --dhchap-ctrl-secret --kxchap-ctrl-secret --tls-key'
            arguments=(device)
            ;;
        completion)
            flags='--output-format --help'
            arguments=('text bash zsh fish schema')
            ;;
    esac
}

# Sets value for "COMMAND/FLAG", and fails if the flag takes none.
_nvmecopy_option() {
    case $1 in
        copy/-n|copy/--namespace-id) value=nsid ;;
        copy/--from|copy/--to|copy/--ranges|copy/--journal|copy/--trace|copy/--dhchap-secret|copy/--kxchap-secret|copy/--dhchap-ctrl-secret|copy/--kxchap-ctrl-secret|copy/--tls-key) value=file ;;
        copy/--range|copy/-d|copy/--sdlba|copy/-s|copy/--slbs|copy/-b|copy/--blocks|copy/-N|copy/--snsids|copy/-O|copy/--sopts|copy/-F|copy/--format|copy/--queue-depth|copy/-P|copy/--prinfor|copy/-p|copy/--prinfow|copy/-r|copy/--ref-tag|copy/-a|copy/--app-tag|copy/--storage-tag|copy/-m|copy/--app-tag-mask|copy/-R|copy/--expected-ref-tags|copy/-A|copy/--expected-app-tags|copy/-M|copy/--expected-app-tag-masks|copy/--expected-storage-tags|copy/-T|copy/--dir-type|copy/-S|copy/--dir-spec|copy/--timeout|copy/--hostnqn|copy/--hostid) value=text ;;
        copy/--via) value='text offload host auto' ;;
        copy/--emit) value='text nvme-cli' ;;
        copy/--pi) value='text auto pass replace keep' ;;
        copy/--tag-order) value='text big little' ;;
        copy/-o|copy/--output-format) value='text normal json' ;;
        move/-n|move/--namespace-id) value=nsid ;;
        move/--range|move/--by|move/-d|move/--sdlba|move/-F|move/--format|move/--queue-depth|move/-P|move/--prinfor|move/-p|move/--prinfow|move/-r|move/--ref-tag|move/-a|move/--app-tag|move/--storage-tag|move/-m|move/--app-tag-mask|move/-R|move/--expected-ref-tags|move/-A|move/--expected-app-tags|move/-M|move/--expected-app-tag-masks|move/--expected-storage-tags|move/--timeout|move/--hostnqn|move/--hostid) value=text ;;
        move/--via) value='text offload host auto' ;;
        move/--journal|move/--trace|move/--dhchap-secret|move/--kxchap-secret|move/--dhchap-ctrl-secret|move/--kxchap-ctrl-secret|move/--tls-key) value=file ;;
        move/--pi) value='text auto pass replace keep' ;;
        move/--tag-order) value='text big little' ;;
        move/-o|move/--output-format) value='text normal json' ;;
        caps/-n|caps/--namespace-id) value=nsid ;;
        caps/--identify|caps/--dhchap-secret|caps/--kxchap-secret|caps/--dhchap-ctrl-secret|caps/--kxchap-ctrl-secret|caps/--tls-key) value=file ;;
        caps/-o|caps/--output-format) value='text normal json' ;;
        caps/--timeout|caps/--hostnqn|caps/--hostid) value=text ;;
        conform/-n|conform/--namespace-id|conform/--scratch) value=nsid ;;
        conform/-k|conform/--select|conform/--case|conform/--random|conform/--seed|conform/--timeout|conform/--hostnqn|conform/--hostid) value=text ;;
        conform/--baseline|conform/--report|conform/--scripts|conform/--dhchap-secret|conform/--kxchap-secret|conform/--dhchap-ctrl-secret|conform/--kxchap-ctrl-secret|conform/--tls-key) value=file ;;
        conform/-o|conform/--output-format) value='text normal json junit' ;;
        bench/-n|bench/--namespace-id|bench/--scratch) value=nsid ;;
        bench/--blocks|bench/--ranges|bench/--queue-depth|bench/--seconds|bench/--timeout|bench/--hostnqn|bench/--hostid) value=text ;;
        bench/--via) value='text offload host' ;;
        bench/--plot|bench/--report|bench/--dhchap-secret|bench/--kxchap-secret|bench/--dhchap-ctrl-secret|bench/--kxchap-ctrl-secret|bench/--tls-key) value=file ;;
        bench/-o|bench/--output-format) value='text normal json' ;;
        soak/-n|soak/--namespace-id|soak/--scratch) value=nsid ;;
        soak/--journal|soak/--trace|soak/--report|soak/--dhchap-secret|soak/--kxchap-secret|soak/--dhchap-ctrl-secret|soak/--kxchap-ctrl-secret|soak/--tls-key) value=file ;;
        soak/--seconds|soak/--commands|soak/--seed|soak/--queue-depth|soak/--mix|soak/--timeout|soak/--hostnqn|soak/--hostid) value=text ;;
        soak/-o|soak/--output-format) value='text normal json junit' ;;
        pci-list/-o|pci-list/--output-format) value='text normal json' ;;
        pci-bind/-o|pci-bind/--output-format) value='text normal json' ;;
        pci-unbind/-o|pci-unbind/--output-format) value='text normal json' ;;
        list/-n|list/--namespace-id) value=nsid ;;
        list/-o|list/--output-format) value='text normal json' ;;
        list/--timeout|list/--hostnqn|list/--hostid) value=text ;;
        list/--dhchap-secret|list/--kxchap-secret|list/--dhchap-ctrl-secret|list/--kxchap-ctrl-secret|list/--tls-key) value=file ;;
        discover/-o|discover/--output-format) value='text normal json' ;;
        discover/--timeout|discover/--hostnqn|discover/--hostid) value=text ;;
        discover/--dhchap-secret|discover/--kxchap-secret|discover/--dhchap-ctrl-secret|discover/--kxchap-ctrl-secret|discover/--tls-key) value=file ;;
        id-ctrl/-n|id-ctrl/--namespace-id) value=nsid ;;
        id-ctrl/-o|id-ctrl/--output-format) value='text normal json binary' ;;
        id-ctrl/--timeout|id-ctrl/--hostnqn|id-ctrl/--hostid) value=text ;;
        id-ctrl/--dhchap-secret|id-ctrl/--kxchap-secret|id-ctrl/--dhchap-ctrl-secret|id-ctrl/--kxchap-ctrl-secret|id-ctrl/--tls-key) value=file ;;
        id-ns/-n|id-ns/--namespace-id) value=nsid ;;
        id-ns/-o|id-ns/--output-format) value='text normal json binary' ;;
        id-ns/--timeout|id-ns/--hostnqn|id-ns/--hostid) value=text ;;
        id-ns/--dhchap-secret|id-ns/--kxchap-secret|id-ns/--dhchap-ctrl-secret|id-ns/--kxchap-ctrl-secret|id-ns/--tls-key) value=file ;;
        nvm-id-ns/-n|nvm-id-ns/--namespace-id) value=nsid ;;
        nvm-id-ns/-U|nvm-id-ns/--uuid-index|nvm-id-ns/--timeout|nvm-id-ns/--hostnqn|nvm-id-ns/--hostid) value=text ;;
        nvm-id-ns/-o|nvm-id-ns/--output-format) value='text normal json binary' ;;
        nvm-id-ns/--dhchap-secret|nvm-id-ns/--kxchap-secret|nvm-id-ns/--dhchap-ctrl-secret|nvm-id-ns/--kxchap-ctrl-secret|nvm-id-ns/--tls-key) value=file ;;
        host-behavior/-n|host-behavior/--namespace-id) value=nsid ;;
        host-behavior/--cdfe|host-behavior/--timeout|host-behavior/--hostnqn|host-behavior/--hostid) value=text ;;
        host-behavior/--lbafee) value='text 0 1' ;;
        host-behavior/-o|host-behavior/--output-format) value='text normal json' ;;
        host-behavior/--dhchap-secret|host-behavior/--kxchap-secret|host-behavior/--dhchap-ctrl-secret|host-behavior/--kxchap-ctrl-secret|host-behavior/--tls-key) value=file ;;
        get-feature/-n|get-feature/--namespace-id) value=nsid ;;
        get-feature/-f|get-feature/--feature-id|get-feature/-s|get-feature/--sel|get-feature/-c|get-feature/--cdw11|get-feature/-l|get-feature/--data-len|get-feature/-U|get-feature/--uuid-index|get-feature/--timeout|get-feature/--hostnqn|get-feature/--hostid) value=text ;;
        get-feature/-o|get-feature/--output-format) value='text normal json binary' ;;
        get-feature/--dhchap-secret|get-feature/--kxchap-secret|get-feature/--dhchap-ctrl-secret|get-feature/--kxchap-ctrl-secret|get-feature/--tls-key) value=file ;;
        set-feature/-n|set-feature/--namespace-id) value=nsid ;;
        set-feature/--dulbe) value='text on off' ;;
        set-feature/--write-protect|set-feature/-f|set-feature/--feature-id|set-feature/-V|set-feature/--value|set-feature/-c|set-feature/--cdw12|set-feature/-l|set-feature/--data-len|set-feature/-U|set-feature/--uuid-index|set-feature/--timeout|set-feature/--hostnqn|set-feature/--hostid) value=text ;;
        set-feature/-d|set-feature/--data|set-feature/--dhchap-secret|set-feature/--kxchap-secret|set-feature/--dhchap-ctrl-secret|set-feature/--kxchap-ctrl-secret|set-feature/--tls-key) value=file ;;
        set-feature/-o|set-feature/--output-format) value='text normal json' ;;
        smart-log/-n|smart-log/--namespace-id) value=nsid ;;
        smart-log/-o|smart-log/--output-format) value='text normal json binary' ;;
        smart-log/--timeout|smart-log/--hostnqn|smart-log/--hostid) value=text ;;
        smart-log/--dhchap-secret|smart-log/--kxchap-secret|smart-log/--dhchap-ctrl-secret|smart-log/--kxchap-ctrl-secret|smart-log/--tls-key) value=file ;;
        error-log/-n|error-log/--namespace-id) value=nsid ;;
        error-log/-e|error-log/--log-entries|error-log/--timeout|error-log/--hostnqn|error-log/--hostid) value=text ;;
        error-log/-o|error-log/--output-format) value='text normal json binary' ;;
        error-log/--dhchap-secret|error-log/--kxchap-secret|error-log/--dhchap-ctrl-secret|error-log/--kxchap-ctrl-secret|error-log/--tls-key) value=file ;;
        read/-n|read/--namespace-id) value=nsid ;;
        read/-s|read/--start-block|read/-c|read/--block-count|read/--count|read/-z|read/--data-size|read/-y|read/--metadata-size|read/-b|read/--block-size|read/--queue-depth|read/-p|read/--prinfo|read/-r|read/--ref-tag|read/-a|read/--app-tag|read/-g|read/--storage-tag|read/-m|read/--app-tag-mask|read/-T|read/--dir-type|read/-S|read/--dir-spec|read/-D|read/--dsm|read/--timeout|read/--hostnqn|read/--hostid) value=text ;;
        read/-d|read/--data|read/-M|read/--metadata|read/--dhchap-secret|read/--kxchap-secret|read/--dhchap-ctrl-secret|read/--kxchap-ctrl-secret|read/--tls-key) value=file ;;
        read/-o|read/--output-format) value='text normal json' ;;
        write/-n|write/--namespace-id) value=nsid ;;
        write/-s|write/--start-block|write/-c|write/--block-count|write/--count|write/-z|write/--data-size|write/-y|write/--metadata-size|write/-b|write/--block-size|write/--queue-depth|write/-p|write/--prinfo|write/-r|write/--ref-tag|write/-a|write/--app-tag|write/-g|write/--storage-tag|write/-m|write/--app-tag-mask|write/-T|write/--dir-type|write/-S|write/--dir-spec|write/-D|write/--dsm|write/--timeout|write/--hostnqn|write/--hostid) value=text ;;
        write/-d|write/--data|write/-M|write/--metadata|write/--dhchap-secret|write/--kxchap-secret|write/--dhchap-ctrl-secret|write/--kxchap-ctrl-secret|write/--tls-key) value=file ;;
        write/-o|write/--output-format) value='text normal json' ;;
        compare/-n|compare/--namespace-id) value=nsid ;;
        compare/-s|compare/--start-block|compare/-c|compare/--block-count|compare/--count|compare/-z|compare/--data-size|compare/-y|compare/--metadata-size|compare/-b|compare/--block-size|compare/--queue-depth|compare/-p|compare/--prinfo|compare/-r|compare/--ref-tag|compare/-a|compare/--app-tag|compare/-g|compare/--storage-tag|compare/-m|compare/--app-tag-mask|compare/-T|compare/--dir-type|compare/-S|compare/--dir-spec|compare/-D|compare/--dsm|compare/--timeout|compare/--hostnqn|compare/--hostid) value=text ;;
        compare/-d|compare/--data|compare/-M|compare/--metadata|compare/--dhchap-secret|compare/--kxchap-secret|compare/--dhchap-ctrl-secret|compare/--kxchap-ctrl-secret|compare/--tls-key) value=file ;;
        compare/-o|compare/--output-format) value='text normal json' ;;
        verify/-n|verify/--namespace-id) value=nsid ;;
        verify/-s|verify/--start-block|verify/-c|verify/--block-count|verify/--count|verify/--queue-depth|verify/-p|verify/--prinfo|verify/-r|verify/--ref-tag|verify/-a|verify/--app-tag|verify/-S|verify/--storage-tag|verify/-m|verify/--app-tag-mask|verify/--timeout|verify/--hostnqn|verify/--hostid) value=text ;;
        verify/-o|verify/--output-format) value='text normal json' ;;
        verify/--dhchap-secret|verify/--kxchap-secret|verify/--dhchap-ctrl-secret|verify/--kxchap-ctrl-secret|verify/--tls-key) value=file ;;
        write-zeroes/-n|write-zeroes/--namespace-id) value=nsid ;;
        write-zeroes/-s|write-zeroes/--start-block|write-zeroes/-c|write-zeroes/--block-count|write-zeroes/--count|write-zeroes/--queue-depth|write-zeroes/-p|write-zeroes/--prinfo|write-zeroes/-r|write-zeroes/--ref-tag|write-zeroes/-a|write-zeroes/--app-tag|write-zeroes/-S|write-zeroes/--storage-tag|write-zeroes/-m|write-zeroes/--app-tag-mask|write-zeroes/-T|write-zeroes/--dir-type|write-zeroes/-D|write-zeroes/--dir-spec|write-zeroes/--timeout|write-zeroes/--hostnqn|write-zeroes/--hostid) value=text ;;
        write-zeroes/-o|write-zeroes/--output-format) value='text normal json' ;;
        write-zeroes/--dhchap-secret|write-zeroes/--kxchap-secret|write-zeroes/--dhchap-ctrl-secret|write-zeroes/--kxchap-ctrl-secret|write-zeroes/--tls-key) value=file ;;
        deallocate/-n|deallocate/--namespace-id) value=nsid ;;
        deallocate/-s|deallocate/--start-block|deallocate/-c|deallocate/--block-count|deallocate/--count|deallocate/--queue-depth|deallocate/--timeout|deallocate/--hostnqn|deallocate/--hostid) value=text ;;
        deallocate/-o|deallocate/--output-format) value='text normal json' ;;
        deallocate/--dhchap-secret|deallocate/--kxchap-secret|deallocate/--dhchap-ctrl-secret|deallocate/--kxchap-ctrl-secret|deallocate/--tls-key) value=file ;;
        flush/-n|flush/--namespace-id) value=nsid ;;
        flush/-o|flush/--output-format) value='text normal json' ;;
        flush/--timeout|flush/--hostnqn|flush/--hostid) value=text ;;
        flush/--dhchap-secret|flush/--kxchap-secret|flush/--dhchap-ctrl-secret|flush/--kxchap-ctrl-secret|flush/--tls-key) value=file ;;
        format/-n|format/--namespace-id) value=nsid ;;
        format/-l|format/--lbaf|format/-b|format/--block-size|format/-i|format/--pi|format/-p|format/--pil|format/-m|format/--ms|format/-s|format/--ses|format/--timeout|format/--hostnqn|format/--hostid) value=text ;;
        format/-o|format/--output-format) value='text normal json' ;;
        format/--dhchap-secret|format/--kxchap-secret|format/--dhchap-ctrl-secret|format/--kxchap-ctrl-secret|format/--tls-key) value=file ;;
        zns-report-zones/-n|zns-report-zones/--namespace-id) value=nsid ;;
        zns-report-zones/-s|zns-report-zones/--start-lba|zns-report-zones/-d|zns-report-zones/--descs|zns-report-zones/-S|zns-report-zones/--state|zns-report-zones/--timeout|zns-report-zones/--hostnqn|zns-report-zones/--hostid) value=text ;;
        zns-report-zones/-o|zns-report-zones/--output-format) value='text normal json' ;;
        zns-report-zones/--dhchap-secret|zns-report-zones/--kxchap-secret|zns-report-zones/--dhchap-ctrl-secret|zns-report-zones/--kxchap-ctrl-secret|zns-report-zones/--tls-key) value=file ;;
        zns-reset-zone/-n|zns-reset-zone/--namespace-id) value=nsid ;;
        zns-reset-zone/-s|zns-reset-zone/--start-lba|zns-reset-zone/--timeout|zns-reset-zone/--hostnqn|zns-reset-zone/--hostid) value=text ;;
        zns-reset-zone/-o|zns-reset-zone/--output-format) value='text normal json' ;;
        zns-reset-zone/--dhchap-secret|zns-reset-zone/--kxchap-secret|zns-reset-zone/--dhchap-ctrl-secret|zns-reset-zone/--kxchap-ctrl-secret|zns-reset-zone/--tls-key) value=file ;;
        passthru/-n|passthru/--namespace-id) value=nsid ;;
        passthru/-O|passthru/--opcode|passthru/-2|passthru/--cdw2|passthru/-3|passthru/--cdw3|passthru/-4|passthru/--cdw10|passthru/-5|passthru/--cdw11|passthru/-6|passthru/--cdw12|passthru/-7|passthru/--cdw13|passthru/-8|passthru/--cdw14|passthru/-9|passthru/--cdw15|passthru/-f|passthru/--flags|passthru/-R|passthru/--rsvd|passthru/-l|passthru/--data-len|passthru/-m|passthru/--metadata-len|passthru/-p|passthru/--prefill|passthru/--timeout|passthru/--hostnqn|passthru/--hostid) value=text ;;
        passthru/-i|passthru/--input-file|passthru/-M|passthru/--metadata|passthru/--dhchap-secret|passthru/--kxchap-secret|passthru/--dhchap-ctrl-secret|passthru/--kxchap-ctrl-secret|passthru/--tls-key) value=file ;;
        passthru/-o|passthru/--output-format) value='text normal json' ;;
        decode/--opcode|decode/--only|decode/--at|decode/--format|decode/--pif|decode/--sts) value=text ;;
        decode/--word-order) value='text little big' ;;
        decode/--tag-order) value='text big little' ;;
        decode/--pi-type) value='text 1 2 3' ;;
        decode/--id-ctrl|decode/--id-ns|decode/--nvm-id-ns) value=file ;;
        decode/--emit) value='text yaml' ;;
        decode/-o|decode/--output-format) value='text normal json' ;;
        pi-generate/-M|pi-generate/--metadata|pi-generate/--out|pi-generate/--base-metadata) value=file ;;
        pi-generate/--guard) value='text 16 32 64' ;;
        pi-generate/--type|pi-generate/--sts|pi-generate/-b|pi-generate/--block-size|pi-generate/--ms|pi-generate/-s|pi-generate/--start-block|pi-generate/-r|pi-generate/--ref-tag|pi-generate/-a|pi-generate/--app-tag|pi-generate/-g|pi-generate/--storage-tag) value=text ;;
        pi-generate/-o|pi-generate/--output-format) value='text normal json' ;;
        pi-check/-M|pi-check/--metadata) value=file ;;
        pi-check/--guard) value='text 16 32 64' ;;
        pi-check/--type|pi-check/--sts|pi-check/-b|pi-check/--block-size|pi-check/--ms|pi-check/-s|pi-check/--start-block|pi-check/-r|pi-check/--ref-tag|pi-check/-a|pi-check/--app-tag|pi-check/-g|pi-check/--storage-tag|pi-check/-m|pi-check/--app-tag-mask|pi-check/--storage-tag-mask) value=text ;;
        pi-check/-o|pi-check/--output-format) value='text normal json' ;;
        pi-crc/--guard) value='text 16 32 64' ;;
        pi-crc/-b|pi-crc/--block-size) value=text ;;
        pi-crc/-o|pi-crc/--output-format) value='text normal json' ;;
        sim-create/--profile|sim-create/--identify|sim-create/--dhchap-secret|sim-create/--kxchap-secret|sim-create/--dhchap-ctrl-secret|sim-create/--kxchap-ctrl-secret|sim-create/--tls-key) value=file ;;
        sim-create/--like) value=device ;;
        sim-create/-o|sim-create/--output-format) value='text normal json' ;;
        sim-create/--timeout|sim-create/--hostnqn|sim-create/--hostid) value=text ;;
        sim-show/-o|sim-show/--output-format) value='text normal json' ;;
        sim-fault/-n|sim-fault/--namespace-id) value=nsid ;;
        sim-fault/--lba|sim-fault/--count|sim-fault/--bit|sim-fault/--nth|sim-fault/--times|sim-fault/--status|sim-fault/--range|sim-fault/--ms|sim-fault/--block) value=text ;;
        sim-fault/--command) value='text any flush write read write-uncorrectable compare write-zeroes dataset-management verify reservation-register reservation-report reservation-acquire io-management-receive reservation-release cancel copy io-management-send zone-management-send zone-management-receive zone-append delete-io-sq create-io-sq get-log-page delete-io-cq create-io-cq identify abort set-features get-features asynchronous-event-request namespace-management firmware-commit firmware-image-download device-self-test namespace-attachment keep-alive directive-send directive-receive virtualization-management mi-send mi-receive capacity-management lockdown doorbell-buffer-config format-nvm security-send security-receive sanitize get-lba-status' ;;
        sim-fault/-o|sim-fault/--output-format) value='text normal json' ;;
        sim-ana/-n|sim-ana/--namespace-id) value=nsid ;;
        sim-ana/--port-id|sim-ana/--transition-ms) value=text ;;
        sim-ana/-o|sim-ana/--output-format) value='text normal json' ;;
        sim-reset/-o|sim-reset/--output-format) value='text normal json' ;;
        sim-serve/--port|sim-serve/--nqn|sim-serve/--listen|sim-serve/--allow-host) value=text ;;
        sim-serve/--dhchap-secret|sim-serve/--kxchap-secret|sim-serve/--dhchap-ctrl-secret|sim-serve/--kxchap-ctrl-secret|sim-serve/--tls-key) value=file ;;
        sim-serve/--dhchap-hash) value='text sha256 sha384 sha512' ;;
        sim-serve/--dhchap-dhgroup) value='text null ffdhe2048 ffdhe3072 ffdhe4096 ffdhe6144 ffdhe8192' ;;
        sim-serve/-o|sim-serve/--output-format) value='text normal json' ;;
        shell/-n|shell/--namespace-id) value=nsid ;;
        shell/--script|shell/--dhchap-secret|shell/--kxchap-secret|shell/--dhchap-ctrl-secret|shell/--kxchap-ctrl-secret|shell/--tls-key) value=file ;;
        shell/-o|shell/--output-format) value='text normal json' ;;
        shell/--timeout|shell/--hostnqn|shell/--hostid) value=text ;;
        completion/-o|completion/--output-format) value='text normal json' ;;
        *) value=; return 1 ;;
    esac
}

_nvmecopy() {
    # Bash breaks words at : and =, so join what had no space between it.
    local line=${COMP_LINE:0:COMP_POINT} words=() word i
    for ((i = 0; i <= COMP_CWORD; i++)); do
        [[ $i == 0 || $line == [[:space:]]* ]] && words+=("")
        line=${line#"${line%%[![:space:]]*}"}
        word=${COMP_WORDS[i]-}
        ((i == COMP_CWORD)) && word=$line
        words[${#words[@]} - 1]+=$word
        line=${line#"$word"}
    done

    local path= flags commands arguments value= count=0 current=${words[${#words[@]} - 1]}
    _nvmecopy_command ""
    for word in "${words[@]:1:${#words[@]}-2}"; do
        if [[ $value ]]; then
            value=
        elif [[ $word == -?* ]]; then
            _nvmecopy_option "$path/$word"
        elif [[ $commands ]]; then
            path+=${path:+-}$word
            _nvmecopy_command "$path"
        else
            count=$((count + 1))
        fi
    done
    if [[ $value ]]; then
        :
    elif [[ $current == --*=* ]]; then
        _nvmecopy_option "$path/${current%%=*}"
        current=${current#*=}
    elif [[ $commands && $current != -* ]]; then
        value="text $commands"
    else
        value=${arguments[count]-}
        [[ ${arguments[0]-} == *... ]] && value=${arguments[0]%...}
        [[ $current == -* || ! $value ]] && value="text $flags"
    fi

    local offers=()
    read -ra offers <<<"$value"
    offers=("${offers[@]:1}")
    if [[ $value == device* && $current == pci:* ]]; then
        for word in /sys/bus/pci/drivers/vfio-pci/*; do
            [[ -r $word/class && $(<"$word/class") == 0x010802 ]] && offers+=("pci:${word##*/}")
        done
    elif [[ $value == device* ]]; then
        offers+=(pci: sim: tcp://)
        for word in /dev/nvme[0-9]* /dev/ng[0-9]*; do
            [[ -e $word ]] && offers+=("$word")
        done
    fi
    COMPREPLY=()
    for word in "${offers[@]}"; do
        # Only what follows the last : or = is replaced, and that is $2.
        [[ $word == "$current"* ]] && COMPREPLY+=("${word#"${current%"$2"}"}")
    done
    if [[ $value == device* && $current == sim:* ]]; then
        COMPREPLY=()
        compopt -o default
    elif [[ $value == device* && ${COMPREPLY[0]-} == *[:/] ]]; then
        compopt -o nospace
    elif [[ $value == file* && ${#COMPREPLY[@]} != 0 ]]; then
        compopt -o filenames
        mapfile -t -O "${#COMPREPLY[@]}" COMPREPLY < <(compgen -f -- "$2")
    elif [[ $value == file* || $value == device* && $current == /* ]]; then
        compopt -o default
    fi
    return 0
}

complete -F _nvmecopy nvmecopy
