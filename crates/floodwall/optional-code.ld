/* Gathers the code that a daemon may never run, or runs only at its start, at the end of the
 * program. The kernel maps up to a megabyte around each instruction that runs, so unused code is
 * resident wherever it lies between used code.
 *
 * A pattern matches the mangled names of functions. One that matches too much or nothing costs
 * memory and breaks nothing. Code that runs together shares a line. */
SECTIONS {
  .text.optional : {
    /* The kernel filter and the detector */
    *(.text.*floodwall_dataplane* .text.*floodwall_classifier* .text.*floodwall_daemon*enforcer* .text.*netlink*)
    *(.text.*floodwall_detect* .text.*floodwall_capture*)
    /* Unicast routes */
    *(.text.*floodwall_rib*unicast*)
    /* TLS, the fleet and gRPC */
    *(.text.*rustls* .text.*webpki* .text._ZN9untrusted* .text._ZN4ring* .text.ring_core*)
    *(.text.*floodwall_client* .text.*floodwall_daemon*fleet*)
    *(.text.*floodwall_daemon*grpc* .text._ZN2h2* .text.*h2..* .text.*tonic* .text.*prost*)
    /* Operations that a user asks for */
    *(.text.*floodwall_dialects* .text.*floodwall_analysis* .text.*regex_lite* .text.*miniz_oxide*)
    *(.text.*prometheus_client* .text.*floodwall_daemon*api*metrics* .text.*floodwall_daemon*reload*)
    *(.text.*serde_core2de* .text.*serde_core..de..* .text.*serde..private..de* .text.*serde_json2de*)
    *(.text.*slice4sort*)
    /* The start */
    *(.text.*floodwall_daemon*config* .text.*toml* .text.*annotate_snippets* .text.*encoding_rs*)
    *(.text.*utoipa* .text.*floodwall_daemon*api*routes*)
    /* The command line and the demo */
    *(.text.*clap* .text._ZN9floodwall* .text.*floodwall..cli* .text.*floodwall..demo*)
    *(.text.*indicatif* .text.*comfy_table*)
  }
} INSERT AFTER .text;
